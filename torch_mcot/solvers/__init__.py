"""`solve`, and the methods behind it. Users reach these through the top-level package."""
