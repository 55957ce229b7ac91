"""Electron densities in, the strictly correlated energy and potential out."""
