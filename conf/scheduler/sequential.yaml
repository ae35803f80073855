function: sequential
