"""Models of the head and of the fields that sources inside and outside it make at the sensors."""
