"""Parse Modbus addresses as I/O lists write them, and device addresses as --device takes them."""

import re
from urllib.parse import urlsplit

from loopwright.config import InputError
from loopwright.config.site.tags import parse_register_number
from loopwright.design.commissioning.vocabulary import TABLES

Keys = dict[str, object]

_MANUAL = re.compile(r"[134]\d{4,5}|0\d{4,5}|[134][x:]\d{1,5}")
_PREFIXED = re.compile(r"(hr|ir|di|coil|holding|input|discrete):?(\d{1,5})")
_BIT = re.compile(r"(.{3,}|\d+)[./](?:x)?(\d\d?)")
_FUNCTION_CODES = {1: "coil", 2: "discrete", 3: "holding", 4: "input", 5: "coil", 6: "holding", 15: "coil"}
_FUNCTION_CODES |= {16: "holding", 23: "holding"}
_SERIAL = re.compile(r"(/dev/\S+?|COM\d+)(?::(\d{1,7}))?(?::(none|even|odd))?(?:#(\d{1,3}))?", re.IGNORECASE)


def modbus_keys(text: str, table: str | None, default_table: str | None, base: int | None) -> Keys:
    """The keys of a tag at this address. `table` is what the row states, and `base` the first address.

    >>> modbus_keys("40011", None, None, None), modbus_keys("HR 11", None, None, 1)
    ({'register': 40011}, {'table': 'holding', 'address': 10})
    """
    spelled, keys = re.sub(r"\s", "", text).casefold(), Keys()
    if bit := _BIT.fullmatch(spelled):
        spelled, keys = bit[1], {"bit": int(bit[2])}
    if _MANUAL.fullmatch(spelled):
        digits = spelled if spelled.isdigit() else spelled[0] + spelled[2:].zfill(4)
        try:
            its_table, _ = parse_register_number(digits)
        except InputError as error:
            raise InputError(f'the address "{text}" {error}') from None
        if table is None and base is not None and default_table not in (None, its_table):
            raise InputError(
                f'the address "{text}" could be a register number in the {its_table} table, '
                f"or a plain address in the {default_table} table; say which in a Table column"
            )
        if table in (None, its_table):
            return {"register": digits if digits[0] == "0" else int(digits), **keys}
        if base is None or not spelled.isdigit():
            raise InputError(f'the address "{text}" is in the {its_table} table, but the row says {table}')
    if memory_word := re.fullmatch(r"%mw(\d{1,5})", spelled):
        return {"table": "holding", "address": int(memory_word[1]), **keys}
    if prefixed := _PREFIXED.fullmatch(spelled):
        table, spelled = TABLES[prefixed[1]], prefixed[2]
    table = table or default_table
    in_hex = re.fullmatch(r"0x[0-9a-f]{1,4}", spelled) and table != "coil"  # 0x is also the coils' prefix
    if not in_hex and not re.fullmatch(r"\d{1,5}", spelled):
        raise InputError(f'the address "{text}" must be like 40001, 12 or ns=2;s=Level')
    problems = []
    if table is None:
        problems.append("the address could be in either register table; add a Table column, or give --table")
    if base is None:
        problems.append("addresses could count from 0 or from 1; give --address-base 0 or --address-base 1")
    if problems:
        raise InputError("\n".join(problems))
    address = int(spelled, 16 if in_hex else 10) - (base or 0)
    if address < 0:
        raise InputError("the address is 0, so addresses cannot count from 1; check --address-base")
    return {"table": table, "address": address, **keys}


def table_of_function(text: str) -> str | None:
    """The table that Modbus function codes like "FC04" or "3/16" address. None for an empty cell."""
    codes = re.findall(r"0x[0-9a-f]{1,2}|\d{1,3}", text.casefold())
    tables = {_FUNCTION_CODES.get(int(code, 16 if "x" in code else 10)) for code in codes}
    if text and (len(tables) != 1 or None in tables):
        raise InputError(f'the function code "{text}" must name one table, like 3, 4 or 3/16')
    return tables.pop() if tables else None


def is_first_address(text: str) -> bool:
    """Whether this is a plain 0, which proves that the device's addresses count from 0."""
    return re.fullmatch(r"(?i)(hr|ir|0x)?\s?0{1,4}", text) is not None


def device_settings(address: str) -> Keys:
    """Parse opc.tcp://HOST:PORT, HOST[:PORT][#UNIT] or SERIAL_PORT[:BAUD][:PARITY][#UNIT]."""
    if address.startswith("opc.tcp://"):
        return {"protocol": "opcua", "endpoint": address, "security": "none"}
    if serial := _SERIAL.fullmatch(address):
        keys: Keys = {"protocol": "modbus-rtu", "port": serial[1], "baud": int(serial[2] or 19200)}
        return keys | {"parity": (serial[3] or "none").lower(), "unit": int(serial[4] or 1)}
    try:
        url = urlsplit(f"//{address}")
        if url.hostname and not (url.path or url.query or url.username or " " in address):
            port, unit = 502 if url.port is None else url.port, int(url.fragment or 1)
            return {"protocol": "modbus-tcp", "host": url.hostname, "port": port, "unit": unit}
    except ValueError:
        pass
    raise InputError(
        "--device must be like 127.0.0.1:502, plc=127.0.0.1:502#3, /dev/ttyUSB0:9600 or opc.tcp://HOST"
    )
