"""NetCDF files, written whole or not at all, and read with care."""
