"""Systems, links and the checks on what users pass in."""
