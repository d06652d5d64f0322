"""Scene readers, one format a file. `ecflow.readers.discovery` lists them."""
