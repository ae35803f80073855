function: oracle
