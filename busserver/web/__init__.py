"""The HTTP and WebSocket interfaces. A handler parses, calls the core, and writes."""
