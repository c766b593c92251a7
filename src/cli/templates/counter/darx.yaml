agents: ./agents
servers: 3
tasks:
  - { name: hits, type: Counter, replicas: 3, strategy: passive }
