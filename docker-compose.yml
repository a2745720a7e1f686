# A lab on one machine. docs/deployment.md says how to use it, and how it was tested.
#
#   docker compose up --build                             Mosquitto, the simulator in real time, the agent, the console
#   docker compose --profile helics up --build helics-agent helics-simulator helics-broker       one HELICS run
name: gridmend

x-gridmend: &gridmend
  build: .
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-case: &case ./configs:/case:ro

x-timing: &timing
  interval: 5s
  timeout: 15s
  retries: 3
  start_period: 60s

x-after-mosquitto: &after-mosquitto
  restart: unless-stopped
  depends_on:
    mosquitto:
      condition: service_healthy

services:
  mosquitto:
    image: eclipse-mosquitto:2.0
    command: [mosquitto, -c, /mosquitto/config/lab.conf]
    restart: unless-stopped
    volumes: ["./configs/mosquitto/lab.conf:/mosquitto/config/lab.conf:ro"]
    ports: ["127.0.0.1:1883:1883"]
    healthcheck:
      <<: *timing
      test: [CMD, mosquitto_pub, -h, 127.0.0.1, -p, "1883", -q, "1", -t, health, -n]

  simulator:
    <<: [*gridmend, *after-mosquitto]
    command:
      - gridmend
      - sim
      - /case/case.toml
      - --broker=mqtt://mosquitto:1883
      - --speed=1
      - --scan-s=1
      - --state=/data/simulator.json
      - --out=/data/run
      - --metrics-port=9465
    volumes: [*case, "simulator:/data"]
    healthcheck:
      <<: *timing
      test: [CMD, gridmend, health, --port=9465]

  agent:
    <<: [*gridmend, *after-mosquitto]
    command:
      - gridmend
      - agent
      - /case/case.toml
      - --broker=mqtt://mosquitto:1883
      - --mode=${GRIDMEND_MODE:-advisory}
      - --journal=/data/journal.sqlite
      - --metrics-host=0.0.0.0
      - --metrics-port=9464
    volumes: [*case, "journal:/data"]
    ports: ["127.0.0.1:9464:9464"]
    healthcheck:
      <<: *timing
      test: [CMD, gridmend, health, --port=9464]

  console:
    <<: [*gridmend, *after-mosquitto]
    command: [gridmend, console, /case/case.toml, "--broker=mqtt://mosquitto:1883", --listen=0.0.0.0, --port=8080]
    environment:
      # Without one, the console makes a token and prints its link in the log.
      GRIDMEND_CONSOLE_TOKEN: ${GRIDMEND_CONSOLE_TOKEN:-}
    volumes: [*case]
    ports: ["127.0.0.1:8080:8080"]
    healthcheck:
      <<: *timing
      test: [CMD, gridmend, health, --port=8080]

  helics-broker:
    <<: *gridmend
    profiles: [helics]
    command: [helics_broker, --coretype=zmq_ss, --federates=2, --globaltime, --ipv4, --port=23404]

  helics-simulator:
    <<: *gridmend
    profiles: [helics]
    depends_on: [helics-broker]
    command:
      - gridmend
      - sim
      - /case/case.toml
      - /case/scenario.toml
      - --bus=helics
      - --helics-config=/case/helics/container.json
      - --helics-broker=helics-broker:23404
      - --out=/data/run
    volumes: [*case, "helics:/data"]

  helics-agent:
    <<: *gridmend
    profiles: [helics]
    depends_on: [helics-broker]
    command:
      - gridmend
      - agent
      - /case/case.toml
      - --bus=helics
      - --helics-config=/case/helics/container.json
      - --helics-broker=helics-broker:23404
      - --mode=auto
      - --no-journal
    volumes: [*case]

volumes:
  journal:
  simulator:
  helics:
