"""The papers' numerical tables, beside jaxmc's figures."""
