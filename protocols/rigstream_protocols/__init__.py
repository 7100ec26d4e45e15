"""The contracts: wire messages, sockets and file formats. Not a public API."""
