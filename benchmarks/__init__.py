"""Times jaxmc beside other ways of simulating the same options. Run `make bench`."""
