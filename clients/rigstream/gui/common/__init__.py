"""What the viewer and the analysis window share."""
