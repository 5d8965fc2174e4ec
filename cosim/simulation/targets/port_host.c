/* The server on a workstation.

       gnc_server                  answers on its standard input and output
       gnc_server PORT [ADDRESS]   listens for TCP, on 127.0.0.1 unless given an IPv4 address

   With the port 0 the system chooses one. Windows has only the first form. */

#define _POSIX_C_SOURCE 200809L

#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "gnc_link.h"

static FILE *from, *to;

int gnc_link_read(uint8_t *bytes, uint32_t count) { return fread(bytes, 1, count, from) != count; }

void gnc_link_write(const uint8_t *bytes, uint32_t count) {
    fwrite(bytes, 1, count, to);
    fflush(to);
}

uint32_t gnc_link_counter(void) { return (uint32_t)clock(); }

#ifdef _WIN32
#include <fcntl.h>
#include <io.h>

int main(void) {
    from = stdin, to = stdout;
    _setmode(_fileno(from), _O_BINARY);
    _setmode(_fileno(to), _O_BINARY);
    gnc_link_serve();
    return 0;
}
#else
#include <arpa/inet.h>
#include <netinet/in.h>
#include <signal.h>
#include <sys/socket.h>
#include <unistd.h>

/* Serve one run after another. Return only if that fails. */
static void listen_at(struct sockaddr_in address, const char *name) {
    const int listener = socket(AF_INET, SOCK_STREAM, 0), on = 1;
    socklen_t size = sizeof address;
    setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
    if (bind(listener, (struct sockaddr *)&address, size) || listen(listener, 1)) return;
    getsockname(listener, (struct sockaddr *)&address, &size);
    printf("tcp://%s:%d\n", name, ntohs(address.sin_port));
    fflush(stdout);
    signal(SIGPIPE, SIG_IGN);
    for (int line; (line = accept(listener, NULL, NULL)) >= 0;) {
        from = fdopen(line, "rb"), to = fdopen(dup(line), "wb");
        if (!from || !to) return;
        gnc_link_serve();
        fclose(from), fclose(to);
    }
}

int main(int count, char **words) {
    if (count == 1) {
        from = stdin, to = stdout;
        gnc_link_serve();
        return 0;
    }
    char *end;
    const char *name = count > 2 ? words[2] : "127.0.0.1";
    const unsigned long port = strtoul(words[1], &end, 10);
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons((uint16_t)port)};
    if (count > 3 || *end || port > 65535 || inet_pton(AF_INET, name, &address.sin_addr) != 1) {
        fprintf(stderr, "Usage: %s [PORT [IPV4_ADDRESS]]\n", words[0]);
        return 2;
    }
    listen_at(address, name);
    perror("Cannot listen");
    return 1;
}
#endif
