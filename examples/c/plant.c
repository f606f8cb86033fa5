/* A plant in C, with libzmq and msgpack-c. Start `dapctl serve ../loop.toml`, then `make && ./plant [ENDPOINT]`. */
#include <msgpack.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <zmq.h>

enum { STEPS = 400, DEADLINE_MS = 60000 }; /* A lockstep daemon may pause for a re-solve. */

static const char *endpoint = "tcp://127.0.0.1:5557";
static void *daemon_socket;
static msgpack_sbuffer request;
static msgpack_packer packer;
static msgpack_unpacked reply;
static char run[32];

static void fail(const char *what) {
    fprintf(stderr, "%s: %s\n", endpoint, what);
    exit(1);
}

static void pack_text(const char *text) { msgpack_pack_str_with_body(&packer, text, strlen(text)); }

/* Starts a request that will have `more` fields beside op and run. */
static void begin(const char *op, size_t more) {
    msgpack_sbuffer_clear(&request);
    msgpack_pack_map(&packer, 2 + more);
    pack_text("op"), pack_text(op);
    pack_text("run"), pack_text(run);
}

static const msgpack_object *field(const msgpack_object *map, const char *key) {
    for (size_t i = 0; map->type == MSGPACK_OBJECT_MAP && i < map->via.map.size; i++) {
        const msgpack_object_str *name = &map->via.map.ptr[i].key.via.str;
        if (name->size == strlen(key) && !memcmp(name->ptr, key, name->size)) return &map->via.map.ptr[i].val;
    }
    return NULL;
}

/* Sends the request. The reply stays valid until the next call. */
static const msgpack_object *ask(void) {
    static char bytes[65536];
    int size = -1;
    if (zmq_send(daemon_socket, request.data, request.size, 0) >= 0)
        size = zmq_recv(daemon_socket, bytes, sizeof bytes, 0);
    if (size < 0) fail("no reply"); /* Real equipment would now hold its action, then play the base policy. */
    if ((size_t)size > sizeof bytes || msgpack_unpack_next(&reply, bytes, size, NULL) != MSGPACK_UNPACK_SUCCESS)
        fail("the reply cannot be read");
    const msgpack_object *error = field(&reply.data, "error");
    if (error) msgpack_object_print(stderr, *error), fputc('\n', stderr);
    return &reply.data;
}

static double step(int t, const double x[2]) {
    begin("step", 2);
    pack_text("t"), msgpack_pack_int(&packer, t);
    pack_text("x"), msgpack_pack_array(&packer, 2);
    for (int i = 0; i < 2; i++) msgpack_pack_double(&packer, x[i]);
    const msgpack_object *u = field(ask(), "u"); /* A refused step carries a safe u too. */
    if (!u || u->via.array.size != 1) fail("expected one action");
    return u->via.array.ptr[0].via.f64;
}

/* The plant, of which the controller is told nothing. Returns the squared error. */
static double advance(double x[2], double u, double noise) {
    x[0] = 0.95 * x[0] + 0.2 * x[1];
    x[1] = 0.9 * x[1] + 0.5 * u + noise;
    return x[0] * x[0] + x[1] * x[1];
}

static void set(int option, int value) { zmq_setsockopt(daemon_socket, option, &value, sizeof value); }

int main(int argc, char **argv) {
    if (argc > 1) endpoint = argv[1];
    struct timespec now;
    timespec_get(&now, TIME_UTC);
    snprintf(run, sizeof run, "c-%lx%lx", (long)now.tv_sec & 0xffffff, now.tv_nsec);
    msgpack_packer_init(&packer, &request, msgpack_sbuffer_write);

    void *context = zmq_ctx_new();
    daemon_socket = zmq_socket(context, ZMQ_REQ);
    set(ZMQ_SNDTIMEO, DEADLINE_MS), set(ZMQ_RCVTIMEO, DEADLINE_MS), set(ZMQ_LINGER, 0);
    set(ZMQ_REQ_RELAXED, 1), set(ZMQ_REQ_CORRELATE, 1), set(ZMQ_IMMEDIATE, 1);
    if (zmq_connect(daemon_socket, endpoint)) fail(zmq_strerror(zmq_errno()));

    /* The twin feels the same noise, and no control. */
    double x[2] = {0}, twin[2] = {0}, with = 0, without = 0;
    for (int t = 0; t < STEPS; t++) {
        double noise = (double)rand() / RAND_MAX - 0.5, weight = t < STEPS / 2 ? 0 : 2.0 / STEPS;
        with += weight * advance(x, step(t, x), noise);
        without += weight * advance(twin, 0, noise);
    }
    printf("mean squared error: %.4f with control, %.4f without\n", with, without);

    begin("close", 0);
    ask();
    msgpack_unpacked_destroy(&reply);
    msgpack_sbuffer_destroy(&request);
    zmq_close(daemon_socket);
    return zmq_ctx_term(context);
}
