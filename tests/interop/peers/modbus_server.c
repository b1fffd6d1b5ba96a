/* A Modbus server on libmodbus, to test Loopwright against code that is not its own.
 *
 *   modbus_server tcp PORT REGISTERS     on 127.0.0.1, for any number of clients
 *   modbus_server rtu DEVICE REGISTERS   at 19200 8N1, as unit 1
 *
 * Each table has REGISTERS entries. Holding registers and coils start at zero. Input register n holds n,
 * and discrete input n is set where n is a multiple of three. Input registers 100 to 107 hold the float32
 * 123.456 (0x42F6E979) as ABCD, CDAB, BADC and DCBA.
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
#include <unistd.h>

enum { PARENT, FIELD, FIRST_CLIENT, SLOTS = 256 };

static modbus_mapping_t *fill_tables(int size) {
    static const uint16_t sample[] = {0x42F6, 0xE979, 0xE979, 0x42F6, 0xF642, 0x79E9, 0x79E9, 0xF642};
    modbus_mapping_t *tables = modbus_mapping_new(size, size, size, size);
    for (int n = 0; tables && n < size; n++) {
        tables->tab_input_registers[n] = n >= 100 && n < 108 ? sample[n - 100] : n;
        tables->tab_input_bits[n] = n % 3 == 0;
    }
    return tables;
}

/* Negative if no request could be read. */
static int answer(modbus_t *bus, int descriptor, modbus_mapping_t *tables) {
    uint8_t request[MODBUS_MAX_ADU_LENGTH];
    modbus_set_socket(bus, descriptor);
    int length = modbus_receive(bus, request);
    return length > 0 ? modbus_reply(bus, request, length, tables) : length;
}

static int open_line(modbus_t *bus) {
    modbus_set_slave(bus, 1);
    return modbus_connect(bus) < 0 ? -1 : modbus_get_socket(bus);
}

int main(int count, char **arguments) {
    if (count != 4) {
        fputs("usage: modbus_server tcp PORT REGISTERS | rtu DEVICE REGISTERS\n", stderr);
        return 2;
    }
    signal(SIGPIPE, SIG_IGN);
    int serial = strcmp(arguments[1], "rtu") == 0;
    modbus_mapping_t *tables = fill_tables(atoi(arguments[3]));
    modbus_t *bus = serial ? modbus_new_rtu(arguments[2], 19200, 'N', 8, 1)
                           : modbus_new_tcp("127.0.0.1", atoi(arguments[2]));
    int field = serial ? open_line(bus) : modbus_tcp_listen(bus, 64);
    if (!tables || field < 0) {
        fprintf(stderr, "cannot serve %s: %s\n", arguments[2], modbus_strerror(errno));
        return 1;
    }
    modbus_set_response_timeout(bus, 0, 20000); /* it sleeps this long before refusing a function */
    puts("READY");
    fflush(stdout);

    struct pollfd slots[SLOTS] = {[PARENT] = {STDIN_FILENO, POLLIN, 0}, [FIELD] = {field, POLLIN, 0}};
    int used = FIRST_CLIENT;
    while (poll(slots, used, -1) > 0 && !slots[PARENT].revents) {
        for (int n = used - 1; n >= FIRST_CLIENT; n--) {
            if (slots[n].revents && answer(bus, slots[n].fd, tables) < 0) {
                close(slots[n].fd);
                slots[n] = slots[--used];
            }
        }
        if (!slots[FIELD].revents) continue;
        if (serial) {
            if (slots[FIELD].revents & POLLHUP) break;
            answer(bus, field, tables);
        } else {
            int client = modbus_tcp_accept(bus, &field);
            if (client >= 0 && used == SLOTS) close(client);
            else if (client >= 0) slots[used++] = (struct pollfd){client, POLLIN, 0};
        }
    }
    return 0;
}
