"""Typesetting and figures."""
