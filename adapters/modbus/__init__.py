"""Modbus TCP, and RTU or ASCII on a serial port or over TCP.

pymodbus supplies the framing and the serial transport. The transactions are done here, because its client
resends writes, reconnects by itself and can take a late reply for the next answer.
"""
