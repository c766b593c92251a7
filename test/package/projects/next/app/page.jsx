'use client';
import { connect } from 'darx/browser';
import { useEffect, useState, useSyncExternalStore } from 'react';

const visits = connect('/darx').task('Counter', 'visits');

function Count({ mirror }) {
  const { count } = useSyncExternalStore(mirror.subscribe, mirror.getSnapshot);
  return <button onClick={() => visits.call.add()}>Count {count}</button>;
}

export default function Page() {
  const [mirror, setMirror] = useState();
  useEffect(() => void visits.mirror().then(setMirror), []);
  return mirror ? <Count mirror={mirror} /> : <p>Connecting</p>;
}
