/** The worker thread's side: builds the layer, and runs one task at a time until it receives `Close`. */
import type { MessagePort } from "node:worker_threads"
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import * as Predicate from "effect/Predicate"
import * as Tracer from "effect/Tracer"
import * as Priority from "../../Priority.ts"
import type { Tasks } from "../../workers/Executor.ts"
import { CurrentDeadline, DeadlineState } from "../deadline/context.ts"
import type { AnyEffect } from "../pipeline/call.ts"
import type { AnyFiber } from "../runtime/fibers.ts"
import { timersOf } from "../time/timers.ts"
import * as Protocol from "./protocol.ts"

interface ServedTask {
  readonly codecs: Protocol.TaskCodecs
  readonly handler: (input: unknown) => AnyEffect
}

/** The caller's deadline, less the time that the request took to arrive. */
const timeLeft = (request: Protocol.TaskRequest): number =>
  request.remaining - Number(process.hrtime.bigint() - request.sentAt) / 1e6

/** Runs a handler under the caller's deadline. The worker has its own timer, in case the caller's thread is blocked. */
const runHandler = ({ codecs, handler }: ServedTask, request: Protocol.TaskRequest, onExpire: () => void): AnyEffect =>
  Effect.withFiber((fiber) => {
    const work = Effect.flatMap(codecs.input.decode(request.input), handler)
    if (request.remaining === Infinity) return work
    const timers = timersOf(fiber)
    const at = timers.now() + timeLeft(request)
    const deadline = new DeadlineState(at, timers, request, () => {
      onExpire()
      fiber.interruptUnsafe()
    })
    if (deadline.remaining() === 0) return Effect.andThen(Effect.sync(onExpire), Effect.interrupt)
    const timer = timers.add(at, fiber, () => deadline.expire())
    fiber.addObserver(() => {
      deadline.close()
      timers.cancel(timer)
    })
    return Effect.provideService(work, CurrentDeadline, deadline)
  })

const bindHandlers = (tasks: Tasks, handlers: object): ReadonlyMap<string, ServedTask> =>
  new Map(
    Array.from(Protocol.codecsOf(tasks), ([name, codecs]) => {
      const handler: unknown = Reflect.get(handlers, name)
      if (!Predicate.isFunction(handler)) throw new TypeError(`Task ${JSON.stringify(name)} has no handler.`)
      const checked = (input: unknown): AnyEffect => {
        const effect: unknown = handler.call(handlers, input)
        // The types of `serve` have tied the handler's services to the layer.
        if (Effect.isEffect(effect)) return effect as AnyEffect
        return Effect.die(new TypeError(`The handler of task ${JSON.stringify(name)} must return an Effect.`))
      }
      return [name, { codecs, handler: checked }]
    })
  )

export const serveTasks = (
  port: MessagePort,
  tasks: Tasks,
  handlers: object,
  layer: Layer.Layer<never, unknown> = Layer.empty
): void => {
  const served = bindHandlers(tasks, handlers)
  let services: Context.Context<never> | undefined
  let running: AnyFiber | undefined

  const send = (reply: Protocol.Reply): void => port.postMessage(reply)

  const sendResult = (task: string, reply: Protocol.TaskResult, transfer: ReadonlyArray<Protocol.BinaryData>): void => {
    try {
      port.postMessage(reply, reply._tag === "Success" ? Protocol.transferList(transfer) : [])
    } catch (cause) {
      const part = reply._tag === "Success" ? "result" : "error"
      send(Protocol.cloneFailure(`The ${part} of task ${JSON.stringify(task)}`, cause))
    }
  }

  const start = (request: Protocol.TaskRequest): void => {
    const task = served.get(request.task)
    if (task === undefined || services === undefined) {
      const problem = `The worker file does not serve task ${JSON.stringify(request.task)}.`
      return send(Protocol.defectResult(new TypeError(`${problem} Both threads must import the same tasks.`)))
    }
    const transfer: Array<Protocol.BinaryData> = []
    const withPriority = Context.add(services, Priority.Current, request.priority)
    let context = Context.add(withPriority, Protocol.CurrentTransfers, transfer)
    if (request.span !== undefined) context = Context.add(context, Tracer.ParentSpan, Tracer.externalSpan(request.span))
    const fork = Effect.runForkWith(context)
    let expired = false
    running = fork(runHandler(task, request, () => (expired = true)))
    // A fiber's observers are called after its finalizers have run and its children have stopped.
    running.addObserver((exit) => {
      running = undefined
      if (expired && Exit.isFailure(exit) && !Cause.hasDies(exit.cause)) return send({ _tag: "Expired" })
      fork(Protocol.packExit(exit, task.codecs)).addObserver((packed) => {
        const result = Exit.isSuccess(packed) ? packed.value : Protocol.defectResult(Cause.squash(packed.cause))
        sendResult(request.task, result, transfer)
      })
    })
  }

  const main = Effect.runFork(
    Effect.scoped(
      Effect.flatMap(Layer.build(layer), (built) => {
        services = built
        send({ _tag: "Ready" })
        return Effect.never
      })
    )
  )

  main.addObserver((exit) => {
    if (Exit.isFailure(exit) && !Cause.hasInterruptsOnly(exit.cause)) {
      if (services === undefined) send({ _tag: "LoadFailed", cause: Protocol.packThrown(Cause.squash(exit.cause)) })
      else Effect.runSync(Effect.logError("The layer of a Seawall worker failed to close", exit.cause))
    }
    // In a worker this ends only the thread, whatever timers and sockets the user's code has left open.
    process.exit()
  })

  // Messages are ordered, so a `Cancel` that is too late for its task still arrives before the next task.
  port.on("message", (request: Protocol.Request) => {
    if (request._tag === "Run") start(request)
    else if (request._tag === "Cancel") running?.interruptUnsafe()
    else main.interruptUnsafe()
  })
  port.on("messageerror", (cause) => send(Protocol.cloneFailure("A task's input", cause)))
}
