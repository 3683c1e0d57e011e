/* The kernel that reads any model's step from its tapes. setup.py builds one for each target. */
#include <Python.h>

#include "kernel.h"

NETC_OUTLINE void interpret(netc_tape tape, vd *frame, int groups) {
  if (groups == NETC_GROUPS)
    netc_interpret(tape, frame, NETC_GROUPS, NETC_GROUPS);
  else if (groups == 1)
    netc_interpret(tape, frame, NETC_GROUPS, 1);
  else
    netc_interpret(tape, frame, NETC_GROUPS, groups);
}

static uint32_t advance(netc_batch *batch) {
  vd *frame = (vd *)batch->frame;
  const vd *flags = frame + batch->attention_slot * NETC_GROUPS;
  int groups = (31 - __builtin_clz(batch->live)) / NETC_WIDTH + 1;
  uint32_t attention = 0;
  do {
    for (int group = 0; group < groups; group++) netc_draw_words(batch, batch->shape, group);
    for (int group = 0; group < groups; group++) netc_finish_draws(batch, batch->shape, group);
    interpret(batch->first, frame, groups);
    for (int group = 0; group < groups; group++) netc_interlude(batch, batch->shape, group);
    interpret(batch->second, frame, groups);
    for (int group = 0; group < groups; group++)
      attention |= v_bits(v_truth(flags[group])) << (group * NETC_WIDTH);
    attention &= batch->live;
  } while (++batch->steps < batch->pause_at && !attention);
  return attention;
}

#define JOIN(a, b) a##b
#define INITIALISER(name) JOIN(PyInit_, name)
#define QUOTE(name) #name
#define SPELL(name) QUOTE(name)

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = SPELL(NETC_MODULE), .m_size = -1};

PyMODINIT_FUNC INITIALISER(NETC_MODULE)(void) {
  PyObject *module = PyModule_Create(&definition);
  PyObject *address = PyLong_FromSize_t((size_t)advance);
  if (module && PyModule_AddObjectRef(module, "address", address) < 0) Py_CLEAR(module);
  Py_XDECREF(address);
  return module;
}
