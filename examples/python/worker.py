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

# How long attempts may go on after a signal to stop. Those that take longer are handed back.
GRACE_SECONDS = 2
# The run keeps its place and its attempt. The code is for nodes that do not know Weir-Requeue,
# which would otherwise take the run for done.
HAND_BACK = {
    "Weir-Requeue": "1",
    "Nats-Service-Error-Code": "503",
    "Nats-Service-Error": "the worker is shutting down",
}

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


async def attempt(connection: Client, request: Msg, task: asyncio.Task[None]) -> None:
    """Reports progress while the task works, and then replies with its outcome."""
    headers = request.headers or {}
    interval = float(headers["Weir-Timeout"]) / 3
    if "Weir-Accept-Within" in headers:
        await connection.publish(request.reply, headers={"Weir-Progress": "1"})
    while not (await asyncio.wait([task], timeout=interval))[0]:
        await connection.publish(request.reply, headers={"Weir-Progress": "1"})
    if task.cancelled():
        await connection.publish(request.reply, headers=HAND_BACK)
    else:
        error = task.exception()
        await connection.publish(request.reply, headers=failure(error) if error else None)


async def main() -> None:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    connection = await nats.connect(os.environ.get("NATS_URL", "nats://127.0.0.1:4222"))
    # Each attempt, and the task that does its work.
    attempts: dict[asyncio.Task[None], asyncio.Task[None]] = {}

    # Each attempt starts at once. A queue here would undo the throttle's spacing.
    async def start(request: Msg) -> None:
        if stop.is_set():
            await connection.publish(request.reply, headers=HAND_BACK)
            return
        task = asyncio.create_task(work(request.data, request.headers or {}))
        running = asyncio.create_task(attempt(connection, request, task))
        attempts[running] = task
        running.add_done_callback(attempts.pop)

    requests = await connection.subscribe("weir.work.chat", queue="workers", cb=start)
    await stop.wait()
    await requests.drain()  # type: ignore[no-untyped-call]
    if attempts:
        await asyncio.wait(attempts, timeout=GRACE_SECONDS)
    for task in attempts.values():
        task.cancel()
    await asyncio.gather(*attempts)
    await connection.drain()


if __name__ == "__main__":
    asyncio.run(main())
