"""What every floor uses: pytrees, argument checks, staging, the jaxpr walker, threads, memory and files."""
