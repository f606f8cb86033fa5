// A plant in JavaScript. Start `dapctl serve ../loop.toml`, then `npm install && node plant.js [ENDPOINT]`.
import { randomUUID } from "node:crypto";
import { decode, encode } from "@msgpack/msgpack";
import { Request } from "zeromq";

const STEPS = 400;
const DEADLINE_MS = 60_000; // A lockstep daemon may pause for a re-solve.

const endpoint = process.argv[2] ?? "tcp://127.0.0.1:5557";
const run = randomUUID();
const socket = new Request({
  sendTimeout: DEADLINE_MS,
  receiveTimeout: DEADLINE_MS,
  relaxed: true,
  correlate: true,
  immediate: true,
  linger: 0,
});

async function ask(request) {
  await socket.send(encode({ ...request, run }));
  const reply = decode((await socket.receive())[0]);
  if (reply.error) console.error(`${reply.error.code}: ${reply.error.message}`);
  return reply;
}

// The plant, of which the controller is told nothing.
const advance = ([a, b], u, noise) => [0.95 * a + 0.2 * b, 0.9 * b + 0.5 * u + noise];

let seed = 1;
const random = () => (seed = (seed * 48271) % 2147483647) / 2147483647;

try {
  socket.connect(endpoint);
  // The twin feels the same noise, and no control.
  let [x, twin, controlled, uncontrolled] = [[0, 0], [0, 0], 0, 0];
  for (let t = 0; t < STEPS; t++) {
    const { u } = await ask({ op: "step", t, x }); // A refused step carries a safe u too.
    const noise = random() - 0.5;
    [x, twin] = [advance(x, u[0], noise), advance(twin, 0, noise)];
    if (t >= STEPS / 2) {
      controlled += Math.hypot(...x) ** 2 / (STEPS / 2);
      uncontrolled += Math.hypot(...twin) ** 2 / (STEPS / 2);
    }
  }
  console.log(`mean squared error: ${controlled.toFixed(4)} with control, ${uncontrolled.toFixed(4)} without`);
  await ask({ op: "close" });
} catch (error) {
  // Real equipment would now hold its action, then play the base policy.
  console.error(`${endpoint}: ${error.code === "EAGAIN" ? "no reply" : error.message}`);
  process.exitCode = 1;
} finally {
  socket.close();
}
