/* The server that lets `dragfree run --target` fly this library on your processor.
   A port defines the three hooks and calls gnc_link_serve. port_host.c is one. */

#ifndef GNC_LINK_H
#define GNC_LINK_H

#include <stdint.h>

/* Wait for exactly `count` bytes. Return 0, or anything else if the line has closed. */
int gnc_link_read(uint8_t *bytes, uint32_t count);

/* Send one whole frame. */
void gnc_link_write(const uint8_t *bytes, uint32_t count);

/* Return a counter that rises and wraps at 2^32. It is read before and after each gnc_step. */
uint32_t gnc_link_counter(void);

/* Answer requests until the line closes. */
void gnc_link_serve(void);

#endif
