# A daemon and a simulated plant, with keys made at the first start. In this folder: docker compose up --build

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
    command:
      - sh
      - -ec
      - |
        cd /etc/dapctl/keys
        test -f daemon.key || dapctl keygen daemon
        test -f plant.key || dapctl keygen plant
    network_mode: none
    volumes:
      - keys:/etc/dapctl/keys

  daemon:
    <<: *confined
    command: [dapctl, serve, /etc/dapctl/loop.toml]
    depends_on:
      keys: { condition: service_completed_successfully }
    # For `docker compose exec daemon dapctl watch`: a daemon always admits its own key.
    environment:
      DAPCTL_KEY: /etc/dapctl/keys/daemon.key_secret
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9557/healthz')"]
      interval: 5s
      timeout: 5s
      start_period: 180s
    ports:
      - 127.0.0.1:9557:9557
    restart: unless-stopped
    stop_grace_period: 30s
    volumes:
      - ./loop.toml:/etc/dapctl/loop.toml:ro
      - keys:/etc/dapctl/keys:ro
      - state:/var/lib/dapctl

  plant:
    <<: *confined
    command: [dapctl-sim, run, quadruple_tank, --rate, "100", --steps, "30000"]
    depends_on:
      daemon: { condition: service_healthy }
    environment:
      DAPCTL_CONNECT: tcp://daemon:5557
      DAPCTL_KEY: /etc/dapctl/keys/plant.key_secret
      DAPCTL_SERVER_KEY: /etc/dapctl/keys/daemon.key
    volumes:
      - keys:/etc/dapctl/keys:ro

volumes:
  keys:
  state:
