"""The soft plant's Modbus servers."""
