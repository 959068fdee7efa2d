"""Formats that another library decodes: Parquet, Excel, JSON, GRIB and BUFR."""
