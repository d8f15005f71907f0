/* A device that prints each message and answers it: agent https://push.example.com/e/CODE */
#include <rouse.h>
#include <stdio.h>

int main(int argc, char **argv) {
    const char *options[] = {"sender", "123", "app", "com.example.till", "topic", "news",
                             "wake", "0.0.0.0:0", "mcc", "214", "mnc", "07", NULL};
    rouse_client *client = rouse_open(argc > 1 ? argv[1] : "", "agent.json", options);
    const rouse_event *event;
    while (client && rouse_next(client, -1, &event) == ROUSE_OK) {
        if (event->kind != ROUSE_MESSAGE) continue;
        printf("%s %s\n", event->name, event->text);
        fflush(stdout);
        if (rouse_send(client, "GCM", event->text, NULL) || rouse_acknowledge(client)) break;
    }
    fprintf(stderr, "%s\n", rouse_error());
    rouse_close(client);
    return 1;
}
