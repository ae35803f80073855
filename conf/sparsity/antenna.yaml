function: antenna
