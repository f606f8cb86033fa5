/* Runs the firmware of chip.py in simavr. Arguments: its file, and the address of its mailbox. A line of input is a tick's
 * reading and setpoint. The answer is "= ACTION MODE CYCLES STACK", with the most stack so far. */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>

enum { ACTION = 8, MODE = 12, BUSY = 13, STACK_POINTER = 0x5D };

static void quiet(avr_t *avr, const int level, const char *format, va_list arguments) {}

static int deepest;

static void run_while_busy(avr_t *avr, const uint8_t *mailbox) {
    for (int before = 0; mailbox[BUSY];) {
        if (avr_run(avr) == cpu_Crashed) exit(1);
        /* The pointer is written a byte at a time, so a depth counts once it has lasted. */
        static int lasted;
        int depth = avr->ramend - (avr->data[STACK_POINTER] | avr->data[STACK_POINTER + 1] << 8);
        lasted = depth == before ? lasted + 1 : 0;
        if (lasted > 2 && depth > deepest) deepest = depth;
        before = depth;
    }
}

int main(int count, char **words) {
    elf_firmware_t firmware = {0};
    avr_global_logger_set(quiet);
    avr_t *avr = avr_make_mcu_by_name("atmega328p");
    if (count != 3 || elf_read_firmware(words[1], &firmware)) return 2;
    avr_init(avr);
    avr_load_firmware(avr, &firmware);
    for (int k = 0; k < 100000; k++) avr_run(avr);

    uint8_t *mailbox = avr->data + atoi(words[2]);
    for (float given[2], action; scanf("%f %f", given, given + 1) == 2; fflush(stdout)) {
        avr_cycle_count_t start = avr->cycle;
        memcpy(mailbox, given, sizeof given);
        mailbox[BUSY] = 1;
        run_while_busy(avr, mailbox);
        memcpy(&action, mailbox + ACTION, sizeof action);
        printf("= %.9g %d %ld %d\n", action, mailbox[MODE], (long)(avr->cycle - start), deepest);
    }
    return 0;
}
