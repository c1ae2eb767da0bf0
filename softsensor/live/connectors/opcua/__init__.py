"""OPC UA as a source and a sink."""
