"""The soft plant's OPC UA servers."""
