"""OpenDSS models. dss-python compiles the script and gives its elements; simgrid solves them."""

from simgrid.formats.opendss.reader import model_files, read_opendss

__all__ = ["model_files", "read_opendss"]
