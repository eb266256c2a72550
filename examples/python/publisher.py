"""Publishes five events for the function `chat` of examples/weir.toml."""

import asyncio
import json
import os
import uuid

import nats

SUBJECT = "weir.events.ai/chat.requested"


async def main() -> None:
    connection = await nats.connect(os.environ.get("NATS_URL", "nats://127.0.0.1:4222"))
    jetstream = connection.jetstream()
    for number in range(1, 6):
        event = {"tenant": "acme", "prompt": f"question {number}"}
        # The acknowledgement means that the event is safe. The id makes a second try harmless.
        # With the subject in front, it is no repeat of another event name's id.
        ack = await jetstream.publish(
            SUBJECT,
            json.dumps(event).encode(),
            headers={"Nats-Msg-Id": f"{SUBJECT} {uuid.uuid4()}"},
        )
        print(f"stored as event {ack.seq}")
    await connection.close()


if __name__ == "__main__":
    asyncio.run(main())
