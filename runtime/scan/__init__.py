"""The scan: read the devices, step the controller, write the outputs.

scanner.py runs it. Values come in through connection.py, devices.py and tag_image.py. signal_map.py turns
them into the controller's measurements, and its outputs back into writes.
"""
