/* A Modbus server on libmodbus, to test Loopwright against code that is not its own.
 *
 *   modbus_server tcp PORT REGISTERS [FAULT=VALUE ...]     on 127.0.0.1, for any number of clients
 *   modbus_server rtu DEVICE REGISTERS [FAULT=VALUE ...]   at 19200 8N1, as unit 1
 *
 * Each table has REGISTERS entries. Holding registers and coils start at zero. Input register n holds n,
 * and discrete input n is set where n is a multiple of three. Input registers 100 to 107 hold the float32
 * 123.456 (0x42F6E979) as ABCD, CDAB, BADC and DCBA.
 *
 *   busy_every=N      every Nth request is not obeyed, and gets exception 6
 *   drop_every=N      every Nth request is obeyed, and gets no reply
 *   functions=3,4,6   any other function gets exception 1
 *   echo=1            each request is sent back before its reply, as by a two-wire RS-485 adapter
 *   idle_ms=N         a connection that has been quiet for this long is closed
 *   slow_start_ms=N   a request that comes sooner than this after connecting is ignored
 *   one_request=1     a connection is closed after its first request
 *   one_connection=1  a second connection is closed at once
 *   exempt_port=PORT  a second port to the same tables, whose clients meet no fault and count towards none
 *
 * It prints READY, and serves until its standard input closes, so that it cannot outlive its parent.
 */
#include <errno.h>
#include <modbus.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { PARENT, FIELD, EXEMPT, FIRST_CLIENT, SLOTS = 256, IDLE_CHECK_MS = 5 };

struct client {
    int exempt;
    long connected_at, heard_at;
};

static int busy_every, drop_every, echo, idle_ms, slow_start_ms, one_request, one_connection, exempt_port;
static char lacks_function[256];

static int set_fault(char *argument) {
    static const struct { const char *name; int *value; } numbers[] = {
        {"busy_every", &busy_every}, {"drop_every", &drop_every}, {"echo", &echo}, {"idle_ms", &idle_ms},
        {"slow_start_ms", &slow_start_ms}, {"one_request", &one_request},
        {"one_connection", &one_connection}, {"exempt_port", &exempt_port},
    };
    char *name = strtok(argument, "="), *value = strtok(NULL, "");
    if (!value) return 0;
    if (strcmp(name, "functions") == 0) {
        memset(lacks_function, 1, sizeof lacks_function);
        for (char *code = strtok(value, ","); code; code = strtok(NULL, ",")) lacks_function[atoi(code) & 255] = 0;
        return 1;
    }
    for (size_t n = 0; n < sizeof numbers / sizeof *numbers; n++) {
        if (strcmp(name, numbers[n].name) == 0) {
            *numbers[n].value = atoi(value);
            return 1;
        }
    }
    return 0;
}

static long now_ms(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

static modbus_mapping_t *fill_tables(int size) {
    static const uint16_t sample[] = {0x42F6, 0xE979, 0xE979, 0x42F6, 0xF642, 0x79E9, 0x79E9, 0xF642};
    modbus_mapping_t *tables = modbus_mapping_new(size, size, size, size);
    for (int n = 0; tables && n < size; n++) {
        tables->tab_input_registers[n] = n >= 100 && n < 108 ? sample[n - 100] : n;
        tables->tab_input_bits[n] = n % 3 == 0;
    }
    return tables;
}

/* Negative if the connection is to be closed. */
static int answer(modbus_t *bus, int descriptor, struct client *client, modbus_mapping_t *tables) {
    static long requests;
    uint8_t request[MODBUS_MAX_ADU_LENGTH];
    modbus_set_socket(bus, descriptor);
    int length = modbus_receive(bus, request);
    if (length <= 0) return length;
    if (client->exempt) return modbus_reply(bus, request, length, tables);

    client->heard_at = now_ms();
    if (client->heard_at - client->connected_at < slow_start_ms) return 0;
    if (echo && write(descriptor, request, length) < 0) return -1;
    requests++;
    int dropped = drop_every && requests % drop_every == 0, sent;
    if (dropped) modbus_set_socket(bus, -1); /* libmodbus obeys first, and then fails to send */
    if (busy_every && requests % busy_every == 0)
        sent = modbus_reply_exception(bus, request, MODBUS_EXCEPTION_SLAVE_OR_SERVER_BUSY);
    else if (lacks_function[request[modbus_get_header_length(bus)]])
        sent = modbus_reply_exception(bus, request, MODBUS_EXCEPTION_ILLEGAL_FUNCTION);
    else
        sent = modbus_reply(bus, request, length, tables);
    return one_request ? -1 : dropped ? 0 : sent;
}

static int open_line(modbus_t *bus) {
    modbus_set_slave(bus, 1);
    return modbus_connect(bus) < 0 ? -1 : modbus_get_socket(bus);
}

int main(int count, char **arguments) {
    int understood = count >= 4;
    for (int n = 4; n < count; n++) understood &= set_fault(arguments[n]);
    if (!understood) {
        fputs("usage: modbus_server (tcp PORT | rtu DEVICE) REGISTERS [FAULT=VALUE ...]\n", stderr);
        return 2;
    }
    signal(SIGPIPE, SIG_IGN);
    int serial = strcmp(arguments[1], "rtu") == 0;
    modbus_mapping_t *tables = fill_tables(atoi(arguments[3]));
    modbus_t *bus = serial ? modbus_new_rtu(arguments[2], 19200, 'N', 8, 1)
                           : modbus_new_tcp("127.0.0.1", atoi(arguments[2]));
    int field = serial ? open_line(bus) : modbus_tcp_listen(bus, 64);
    int exempt = exempt_port ? modbus_tcp_listen(modbus_new_tcp("127.0.0.1", exempt_port), 64) : -1;
    if (!tables || field < 0 || (exempt_port && exempt < 0)) {
        fprintf(stderr, "cannot serve %s: %s\n", arguments[2], modbus_strerror(errno));
        return 1;
    }
    modbus_set_response_timeout(bus, 0, 20000); /* it sleeps this long before refusing a function */
    puts("READY");
    fflush(stdout);

    struct pollfd slots[SLOTS] = {
        [PARENT] = {STDIN_FILENO, POLLIN, 0}, [FIELD] = {field, POLLIN, 0}, [EXEMPT] = {exempt, POLLIN, 0}};
    struct client clients[SLOTS] = {0};
    int used = FIRST_CLIENT, field_clients = 0;
    while (poll(slots, used, idle_ms ? IDLE_CHECK_MS : -1) >= 0 && !slots[PARENT].revents) {
        for (int n = used - 1; n >= FIRST_CLIENT; n--) {
            struct client *client = &clients[n];
            if (slots[n].revents ? answer(bus, slots[n].fd, client, tables) < 0
                                 : idle_ms && !client->exempt && now_ms() - client->heard_at > idle_ms) {
                close(slots[n].fd);
                field_clients -= !client->exempt;
                slots[n] = slots[--used];
                clients[n] = clients[used];
            }
        }
        if (serial && slots[FIELD].revents & POLLHUP) break;
        if (serial && slots[FIELD].revents) answer(bus, field, &clients[FIELD], tables);
        for (int n = FIELD; !serial && n <= EXEMPT; n++) {
            int listener = slots[n].fd, accepted = slots[n].revents ? modbus_tcp_accept(bus, &listener) : -1;
            if (accepted < 0) continue;
            if (used == SLOTS || (n == FIELD && one_connection && field_clients)) {
                close(accepted);
                continue;
            }
            field_clients += n == FIELD;
            clients[used] = (struct client){n == EXEMPT, now_ms(), now_ms()};
            slots[used++] = (struct pollfd){accepted, POLLIN, 0};
        }
    }
    return 0;
}
