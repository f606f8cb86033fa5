# msgpack's C library was renamed in version 6.
LIBRARIES := libzmq $(shell pkg-config --exists msgpack-c && echo msgpack-c || echo msgpack)

plant: plant.c
	$(CC) -std=c11 -Wall -Wextra $(CFLAGS) -o $@ $< $(shell pkg-config --cflags --libs $(LIBRARIES))
