import { TaskShell } from 'darx';

export class Counter extends TaskShell {
  static type = 'Counter';
  state = { count: 0 };

  add() {
    return ++this.state.count;
  }
}

export class Untyped extends TaskShell {}
