"""Where files lie: the local disk and object stores."""
