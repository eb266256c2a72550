"""A worker for the function `chat` of examples/weir.toml."""

import asyncio
import itertools
import json
import os
import signal
from urllib.parse import unquote

import nats
from nats.aio.client import Client
from nats.aio.msg import Msg

calls = itertools.count(1)


class ApiError(Exception):
    def __init__(self, status: int, message: str, retry_after: float | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.retry_after = retry_after


async def ask_model(prompt: str) -> str:
    """Stands in for a third party's API, which is slow and now and then says 429."""
    if next(calls) % 4 == 0:
        raise ApiError(429, "rate limited", retry_after=0.5)
    if not prompt:
        raise ApiError(400, "the prompt is empty")
    await asyncio.sleep(0.01 * len(prompt))
    return prompt.upper()


async def work(body: bytes, headers: dict[str, str]) -> None:
    answer = await ask_model(json.loads(body)["prompt"])
    key = unquote(headers.get("Weir-Key", ""))
    print(f"{key} attempt {headers['Weir-Attempt']}: {answer}", flush=True)


def failure(error: BaseException) -> dict[str, str]:
    """429 rests the key, any other 4xx gives the run up, and the rest are tried again."""
    message = " ".join(str(error).split())[:1000]
    headers = {"Nats-Service-Error-Code": "500", "Nats-Service-Error": message}
    if isinstance(error, ApiError):
        headers["Nats-Service-Error-Code"] = str(error.status)
        if error.retry_after is not None:
            headers["Retry-After"] = str(error.retry_after)
    return headers


async def attempt(connection: Client, request: Msg) -> None:
    headers = request.headers or {}
    interval = float(headers["Weir-Timeout"]) / 3
    task = asyncio.create_task(work(request.data, headers))
    while not (await asyncio.wait([task], timeout=interval))[0]:
        await connection.publish(request.reply, headers={"Weir-Progress": "1"})
    error = task.exception()
    await connection.publish(request.reply, headers=failure(error) if error else None)


async def main() -> None:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    connection = await nats.connect(os.environ.get("NATS_URL", "nats://127.0.0.1:4222"))
    attempts: set[asyncio.Task[None]] = set()

    # Each attempt starts at once. A queue here would undo the throttle's spacing.
    async def start(request: Msg) -> None:
        task = asyncio.create_task(attempt(connection, request))
        attempts.add(task)
        task.add_done_callback(attempts.discard)

    requests = await connection.subscribe("weir.work.chat", queue="workers", cb=start)
    await stop.wait()
    await requests.drain()  # type: ignore[no-untyped-call]
    await asyncio.gather(*attempts)
    await connection.drain()


if __name__ == "__main__":
    asyncio.run(main())
