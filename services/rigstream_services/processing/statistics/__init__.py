"""Statistics over trials and animals."""
