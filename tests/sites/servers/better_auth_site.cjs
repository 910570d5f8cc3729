// better-auth with its passkey plugin on SQLite, as it comes.

const { createServer } = require("node:http");
const { once } = require("node:events");
const { passkey } = require("@better-auth/passkey");
const { LibsqlDialect } = require("@libsql/kysely-libsql");
const { betterAuth } = require("better-auth");
const { getMigrations } = require("better-auth/db/migration");
const { toNodeHandler } = require("better-auth/node");

async function main() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  const options = {
    baseURL: `http://localhost:${port}`,
    secret: "a key for tests, which signs nothing of worth",
    database: { dialect: new LibsqlDialect({ url: "file:better-auth.db" }), type: "sqlite" },
    emailAndPassword: { enabled: true },
    // Only the port goes to stdout.
    logger: { log: (level, message) => console.error(level, message) },
    telemetry: { enabled: false },
    plugins: [passkey()],
  };
  await (await getMigrations(options)).runMigrations();
  server.on("request", toNodeHandler(betterAuth(options)));
  console.log(String(port));
  process.stdin.on("end", () => process.exit()).resume();
}

main();
