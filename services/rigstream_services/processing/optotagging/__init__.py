"""Whether spikes are driven by light."""
