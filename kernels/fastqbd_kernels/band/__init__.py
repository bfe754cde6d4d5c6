"""Arithmetic on matrices with a variable band."""
