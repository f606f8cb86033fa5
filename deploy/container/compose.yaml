# A daemon for the folder loops/, and a simulated plant for each loop. Keys are made at the first start.
# In this folder: docker compose up --build

x-confined: &confined
  image: dapctl:0.1.0
  pull_policy: never
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  keys:
    <<: *confined
    build:
      context: ../..
      dockerfile: deploy/container/Dockerfile
      args: { EXTRAS: web }
    command:
      - sh
      - -ec
      - |
        cd /etc/dapctl/keys
        test -f daemon.key || dapctl keygen daemon
        test -f plant-a.key || dapctl keygen plant-a
        test -f plant-b.key || dapctl keygen plant-b
    network_mode: none
    volumes:
      - keys:/etc/dapctl/keys

  daemon:
    <<: *confined
    command: [dapctl, serve, /etc/dapctl/loops]
    depends_on:
      keys: { condition: service_completed_successfully }
    # For `docker compose exec daemon dapctl watch`.
    environment:
      DAPCTL_CONFIG: /etc/dapctl/loops
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9557/healthz')"]
      interval: 5s
      timeout: 5s
      start_period: 180s
    ports:
      - 127.0.0.1:9557:9557
      - 127.0.0.1:8557:8557
    restart: unless-stopped
    stop_grace_period: 120s
    volumes:
      - ./loops:/etc/dapctl/loops:ro
      - keys:/etc/dapctl/keys:ro
      - state:/var/lib/dapctl

  # For the page: DAPCTL_WEB_PASSWORD=... docker compose --profile web up
  web:
    <<: *confined
    profiles: [web]
    command: [dapctl, web, /etc/dapctl/loops, --bind, "0.0.0.0:8557"]
    depends_on:
      daemon: { condition: service_healthy }
    environment: [DAPCTL_WEB_PASSWORD]
    # It finds the daemon where the loops' files say, on its own loopback.
    network_mode: service:daemon
    volumes:
      - ./loops:/etc/dapctl/loops:ro
      - keys:/etc/dapctl/keys:ro
      - state:/var/lib/dapctl:ro

  # Each plant's key admits it to its own loop only.
  plant-a: &plant
    <<: *confined
    command: [dapctl-sim, run, quadruple_tank, --loop, tank-a, --rate, "100", --steps, "30000"]
    depends_on:
      daemon: { condition: service_healthy }
    environment: &way
      DAPCTL_CONNECT: tcp://daemon:5557
      DAPCTL_KEY: /etc/dapctl/keys/plant-a.key_secret
      DAPCTL_SERVER_KEY: /etc/dapctl/keys/daemon.key
    volumes:
      - keys:/etc/dapctl/keys:ro

  plant-b:
    <<: *plant
    command: [dapctl-sim, run, quadruple_tank, --loop, tank-b, --rate, "100", --steps, "30000", --seed, "1"]
    environment:
      <<: *way
      DAPCTL_KEY: /etc/dapctl/keys/plant-b.key_secret

volumes:
  keys:
  state:
