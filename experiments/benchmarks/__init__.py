"""msjax beside its peers: `make bench`."""
