# Builds the sketches for an Uno without the Arduino IDE, from Debian's arduino-core-avr, gcc-avr and avr-libc.
# `make` builds the one for the bridge, and `make alone` the one that runs an exported policy.

AVR ?= /usr/share/arduino/hardware/arduino/avr
SKETCH ?= heater/heater.ino
CORE := $(AVR)/cores/arduino
FLAGS := -mmcu=atmega328p -DF_CPU=16000000L -Os -ffunction-sections -fdata-sections -I$(CORE) -I$(AVR)/variants/standard
CPP_FLAGS := $(FLAGS) -std=gnu++11 -fno-exceptions -fno-threadsafe-statics
PARTS := main HardwareSerial HardwareSerial0 Print Stream abi hooks wiring wiring_analog wiring_digital

.PHONY: heater alone
heater: build/heater.hex
alone: build/alone.hex

build/%.hex: build/%.elf
	avr-objcopy -O ihex -R .eeprom $< $@

build/heater.elf: $(SKETCH) $(PARTS:%=build/%.o)
	avr-g++ $(CPP_FLAGS) -Wall -Wextra $(CXXFLAGS) -Wl,--gc-sections -o $@ -x c++ $< -x none $(filter %.o,$^)

SMALLER := -flto -mrelax -mcall-prologues -mstrict-X -fno-move-loop-invariants -fno-tree-loop-im -fno-split-wide-types

build/alone.elf: alone/alone.ino alone/policy.h $(addprefix build/,main.o hooks.o wiring.o wiring_analog.o wiring_digital.o)
	avr-g++ $(CPP_FLAGS) $(SMALLER) -Wall -Wextra $(CXXFLAGS) -Wl,--gc-sections -o $@ -x c++ $< -x none $(filter %.o,$^)
	avr-size $@

build/%.o: $(CORE)/%.cpp | build
	avr-g++ $(CPP_FLAGS) -c -o $@ $<

build/%.o: $(CORE)/%.c | build
	avr-gcc $(FLAGS) -c -o $@ $<

build:
	mkdir $@
