"""The demonstration: the Wood-Berry column, one loop over Modbus and one over OPC UA."""
