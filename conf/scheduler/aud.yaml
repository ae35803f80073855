function: aud
