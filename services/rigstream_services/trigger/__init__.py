"""The service that turns events and threshold crossings into outputs."""
