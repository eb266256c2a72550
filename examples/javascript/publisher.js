// Publishes five events for the function `chat` of examples/weir.toml.

import { randomUUID } from "node:crypto";
import { jetstream } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";

const subject = "weir.events.ai/chat.requested";
const connection = await connect({ servers: process.env.NATS_URL ?? "nats://127.0.0.1:4222" });
const events = jetstream(connection);
for (let number = 1; number <= 5; number++) {
  const event = { tenant: "acme", prompt: `question ${number}` };
  // The acknowledgement means that the event is safe. The id makes a second try harmless.
  // With the subject in front, it is no repeat of another event name's id.
  const ack = await events.publish(subject, JSON.stringify(event), {
    msgID: `${subject} ${randomUUID()}`,
  });
  console.log(`stored as event ${ack.seq}`);
}
await connection.close();
