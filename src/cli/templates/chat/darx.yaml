agents: ./agents/chat.ts
servers: 3
