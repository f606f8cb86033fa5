// The heater of ../heater, with no computer: the chip runs the policy that was learned over the serial bridge.
//
//     dapctl export loop.toml --float --output alone/policy.h
//
// The LED is lit while the base policy has the plant. The heater is off while the sensor is broken or reads above
// TOO_HOT, and if this program hangs.

#include <Arduino.h>
#include <avr/wdt.h>

#include "policy.h"

const uint8_t SENSOR = A0, HEATER = 3;
const unsigned long TICK_MS = 1000 * POLICY_PERIOD + 0.5;
const float COLDEST = -40, HOTTEST = 125;  // What the sensor can read, in °C. A loose or shorted wire is beyond it.
const float TOO_HOT = 90;

policy_state state;
float power = 0;
unsigned long lastTick = 0;

// After a reset by the watchdog, the watchdog goes on running at its shortest time. So stop it before all else.
void stopWatchdog() __attribute__((naked, used, section(".init3")));
void stopWatchdog() {
  MCUSR = 0;
  wdt_disable();
}

float temperature() {
  const uint8_t samples = 16;
  unsigned int sum = 0;
  for (uint8_t i = 0; i < samples; i++) sum += analogRead(SENSOR);
  float celsius = (sum * (5.0 / 1024 / samples) - 0.5) * 100;
  return celsius >= COLDEST && celsius <= HOTTEST ? celsius : NAN;
}

void tick() {
  float celsius = temperature(), wanted;
  policy_mode mode = policy_step(&state, &celsius, NULL, NULL, &power, &wanted);
  uint8_t duty = celsius < TOO_HOT ? wanted * 2.55 + 0.5 : 0;
  analogWrite(HEATER, duty);
  power = duty / 2.55;  // The policy is told what the heater really did.
  digitalWrite(LED_BUILTIN, mode != POLICY_AUTO);
}

void setup() {
  pinMode(HEATER, OUTPUT);
  pinMode(LED_BUILTIN, OUTPUT);
  policy_init(&state);
  wdt_enable(WDTO_2S);
}

void loop() {
  wdt_reset();
  if (millis() - lastTick >= TICK_MS) {
    lastTick += TICK_MS;
    tick();
  }
}
