"""Publishes five events for the function `chat` of examples/weir.toml."""

import asyncio
import json
import os
import uuid

import nats


async def main() -> None:
    connection = await nats.connect(os.environ.get("NATS_URL", "nats://127.0.0.1:4222"))
    jetstream = connection.jetstream()
    for number in range(1, 6):
        event = {"tenant": "acme", "prompt": f"question {number}"}
        # The acknowledgement means that the event is safe. The id makes a second try harmless.
        ack = await jetstream.publish(
            "weir.events.ai/chat.requested",
            json.dumps(event).encode(),
            headers={"Nats-Msg-Id": str(uuid.uuid4())},
        )
        print(f"stored as event {ack.seq}")
    await connection.close()


if __name__ == "__main__":
    asyncio.run(main())
