/* Prints each event of a client: client_events URL [OPTION VALUE]... */
#include <rouse.h>
#include <stdio.h>

int main(int argc, char **argv) {
    if (argc < 2) return 2;
    rouse_client *client = rouse_open(argv[1], "events.json", (const char *const *)argv + 2);
    const rouse_event *event;
    while (client && rouse_next(client, 100, &event) == ROUSE_OK) {
        if (event->kind == ROUSE_TIMEOUT) continue;
        printf("%d %s\n", event->kind, event->text);
        fflush(stdout);
        if (event->kind == ROUSE_MESSAGE && rouse_acknowledge(client) != ROUSE_OK) break;
    }
    printf("error %d %s\n", rouse_error_code(), rouse_error());
    rouse_close(client);
    return 1;
}
