"""Moving batches of datagrams through sockets."""
