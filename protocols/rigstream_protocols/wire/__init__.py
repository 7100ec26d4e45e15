"""Messages, their codec, continuity and clock fits. No sockets, threads or clocks."""
