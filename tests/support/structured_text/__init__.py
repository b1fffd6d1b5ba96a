"""Checks and runs the part of IEC 61131-3 Structured Text that deploy/ uses, from blark's parse of it."""

from support.structured_text.checker import CompileError, compile_source
from support.structured_text.interpreter import Block, PlcFault, as_real, call_function

__all__ = ["Block", "CompileError", "PlcFault", "as_real", "call_function", "compile_source"]
